"""What any long calculation needs: its file, its memory, its progress, and a way to stop."""
