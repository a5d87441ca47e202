"""The pylops and PyProximal face: `Projection`, `WMG`, `DataFit`, and other people's operators."""
