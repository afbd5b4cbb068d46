"""Many fits: of many series, or of one series again and again, on a pool of workers."""
