//! What every program needs: folders, logging, detaching and the control socket.
