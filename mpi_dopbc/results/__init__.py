"""What a run measured, and the files of its folder."""
