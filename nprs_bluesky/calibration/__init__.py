"""The analyzer and the drive, from measurements of their own."""
