"""The workbench in a browser. It loads no Qt."""
