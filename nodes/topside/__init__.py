"""`rtsas topside`: the server, its sources, and in `page/` what the browser runs."""
