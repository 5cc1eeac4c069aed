"""Reading recordings, replaying them, and writing XDF."""
