"""Forward and back projection."""
