"""Quality and speed, measured on the reference data beside the installed peers."""
