"""All that goes through GDAL. Importing any module here imports rasterio."""
