"""The restoration methods: arrays in, arrays out. `core.restorer` has their contract."""
