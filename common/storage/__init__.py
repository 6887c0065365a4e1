"""What is kept on disk: state files and result folders."""
