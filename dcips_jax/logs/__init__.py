"""Files and frames to validated blocks of rows."""
