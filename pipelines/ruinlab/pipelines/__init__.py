"""Study files, their runs on Dask, the Zarr cube, queries, plots, fitting and the command line."""
