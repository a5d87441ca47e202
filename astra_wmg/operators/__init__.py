"""The pylops face: `Projection`, `WMG`, and other people's operators."""
