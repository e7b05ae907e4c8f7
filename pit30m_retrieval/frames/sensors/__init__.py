"""Decoding images and point clouds."""
