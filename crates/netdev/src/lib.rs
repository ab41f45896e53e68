//! Port types behind one batch interface.
