"""Files and builders -> points, cells and regions -> subvolume sizes and jump rates."""
