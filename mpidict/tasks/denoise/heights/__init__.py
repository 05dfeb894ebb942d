"""The last stage, which gives back the height of whatever the raw data clearly show."""
