name: ppd-torch
display_name: ppd-torch
categories: [Image Processing]
contributions:
  commands:
    - id: ppd-torch.deblur
      title: Deblur
      python_name: ppd_torch.napari._widget:DeblurWidget
  widgets:
    - command: ppd-torch.deblur
      display_name: Deblur
  menus:
    napari/layers/filter:
      - command: ppd-torch.deblur
