"""The names of the methods and of their classes, apart so that `--help` needs no torch."""

METHODS = {
    "auto": "NonLocal",
    "classic": "ClassicKernel",
    "bilateral": "Bilateral",
    "steering": "SteeringKernel",
    "klld": "KLLD",
    "ksvd": "KSVD",
    "multiscale-ksvd": "MultiScaleKSVD",
    "fused-ksvd": "FusedKSVD",
    "nonlocal": "NonLocal",
}
