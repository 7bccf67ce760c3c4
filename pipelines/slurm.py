"""Run a pipeline file on a Slurm cluster: `python slurm.py satellite.toml`.

Needs dask-jobqueue. If this script or any node is killed, run it again: it carries on.
"""

import sys

from distributed import Client

import tilerestore


def run_on(cluster, pipeline_file):
    with Client(cluster):
        return tilerestore.Pipeline.from_file(pipeline_file).run(quiet=False)


if __name__ == "__main__":
    from dask_jobqueue import SLURMCluster

    with SLURMCluster(
        cores=16,
        processes=4,
        memory="32GB",
        walltime="02:00:00",
        # Workers retire before Slurm kills them, and `adapt` asks for new ones.
        worker_extra_args=["--lifetime", "110m", "--lifetime-stagger", "4m"],
        scheduler_options={"dashboard_address": None},
    ) as cluster:
        cluster.adapt(minimum_jobs=0, maximum_jobs=8)
        run_on(cluster, sys.argv[1])
