"""The other libraries, each as (image `(C, H, W)` in 0-255, sigma) to an image."""

import bm3d as reference_bm3d
import cv2
import deepinv
import torch
from skimage.restoration import denoise_nl_means


def bm3d(image, sigma):
    if len(image) == 3:
        result = reference_bm3d.bm3d_rgb(image.permute(1, 2, 0).numpy(), sigma)
        return torch.from_numpy(result).permute(2, 0, 1).float()
    return torch.from_numpy(reference_bm3d.bm3d(image[0].numpy(), sigma))[None].float()


def deepinv_bm3d(image, sigma):
    """Its own PyTorch version, not its wrapper of the bm3d package."""
    with torch.no_grad():
        return 255 * deepinv.models.BM3D(use_legacy=False)(image[None] / 255, sigma / 255)[0]


def skimage_means(image, sigma):
    result = denoise_nl_means(image[0].numpy(), 5, 6, h=0.7 * sigma, sigma=sigma)
    return torch.from_numpy(result)[None].float()


def opencv_means(image, sigma):
    levels = image[0].clamp(0, 255).round().byte().numpy()
    return torch.from_numpy(cv2.fastNlMeansDenoising(levels, h=float(sigma)))[None].float()


PEERS = {
    "bm3d": bm3d,
    "deepinv BM3D": deepinv_bm3d,
    "scikit-image NLM": skimage_means,
    "OpenCV NLM": opencv_means,
}
