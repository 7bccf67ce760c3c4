"""Files, folders and chunked arrays, on a disk, in S3 or on a web server."""
