"""Local and global stability."""
