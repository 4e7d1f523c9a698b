phases:
- name: FeGa
  space_group: Im-3m
  cell: [2.917, 2.917, 2.917, 90.0, 90.0, 90.0]
wavelength_A: [1.1, 5.0]
detectors:
- name: back
  shape: [400, 400]
  pixel_size_mm: 1.03
  center_mm: [-165.0, 0.0, 0.0]
  row_axis: [0.0, 0.0, -1.0]
  col_axis: [0.0, 1.0, 0.0]
  hole_radius_mm: 20.0
  images: detector_0/*.tif
- name: forward
  shape: [400, 400]
  pixel_size_mm: 1.03
  center_mm: [125.0, 0.0, 0.0]
  row_axis: [0.0, 0.0, -1.0]
  col_axis: [0.0, -1.0, 0.0]
  hole_radius_mm: 20.0
  images: detector_1/*.tif
omega_deg: [0.0, 30.0, 60.0, 90.0, 120.0, 150.0, 180.0, 210.0, 240.0, 270.0, 300.0, 330.0]
sample_size_mm: [14.0, 14.0, 14.0]
rotation_axis: [0.0, 0.0, 1.0]
