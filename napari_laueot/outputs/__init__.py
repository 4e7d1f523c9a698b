"""What a run hands on: exports, the grain map, plots, the report, layer data and the summary.
Each is a function of a snapshot. None changes a run or imports Qt."""
