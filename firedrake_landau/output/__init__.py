"""What a run leaves behind: its history, files and pictures."""
