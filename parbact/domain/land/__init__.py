"""The domain and the regions on a rank's block: areas, faces and shores."""
