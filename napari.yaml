name: napari-laueot
display_name: LaueOT
categories: [Measurement, Image Processing]
contributions:
  commands:
    - {id: napari-laueot.read, title: Open a Laue experiment or run, python_name: "napari_laueot.plugin:get_reader"}
    - {id: napari-laueot.write, title: Save Laue spots, python_name: "napari_laueot.plugin:write_spots"}
    - {id: napari-laueot.sample, title: Simulated Laue frames, python_name: "napari_laueot.plugin:sample_layers"}
    - {id: napari-laueot.sample_scan, title: A simulated raster scan, python_name: "napari_laueot.plugin:sample_scan_layers"}
    - {id: napari-laueot.panel, title: LaueOT, python_name: "napari_laueot.widgets.panel:Panel"}
  readers:
    - command: napari-laueot.read
      accepts_directories: true
      filename_patterns: ["*.yaml", "*.yml", "*.zarr", "*.h5", "*.hdf5", "*.nxs", "*.fits", "*.fits.gz", "*.fz", "*.edf", "*.cbf", "*.mccd", "*.jp2"]
  writers:
    - command: napari-laueot.write
      display_name: Laue spots
      layer_types: [points]
      filename_extensions: [.csv]
  sample_data:
    - {command: napari-laueot.sample, key: simulated, display_name: Simulated polycrystal}
    - {command: napari-laueot.sample_scan, key: scan, display_name: Simulated raster scan}
  widgets:
    - {command: napari-laueot.panel, display_name: Workbench}
