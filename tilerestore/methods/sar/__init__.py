"""Simultaneous autoregressive (SAR) filters, block by block."""
