"""From images, clips, volumes, cubes or a flat area to a `NoiseModel`."""
