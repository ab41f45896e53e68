//! Packet buffers, checksums and segmentation.
