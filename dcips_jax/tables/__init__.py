"""Reading tables and text as people save them, and writing tables safely. It knows nothing of logs."""
