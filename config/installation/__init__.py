"""Looking after an installation: its data folder, start-up checks, backups, keys and demo."""
