"""The daemon: joins acquisition, pipeline, recorder and publisher."""
