name: tilerestore
display_name: tilerestore
categories: [Image Processing]
contributions:
  commands:
    - id: tilerestore.restore
      title: Remove blur and noise
      python_name: tilerestore.napari.widget:RestoreWidget
  widgets:
    - command: tilerestore.restore
      display_name: Restore
