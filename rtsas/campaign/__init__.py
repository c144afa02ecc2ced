"""Many surveys at once, on a Dask cluster (docs/campaigns.md)."""
