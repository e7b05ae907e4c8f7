"""Following a drive from frame to frame."""
