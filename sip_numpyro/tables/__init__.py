"""Users' data on its way in: frames, files, checks and units."""
