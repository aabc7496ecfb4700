"""The napari plugin. napari finds it by `napari.yaml`, and nothing else imports it."""
