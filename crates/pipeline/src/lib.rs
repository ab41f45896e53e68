//! OpenFlow tables and their translation to datapath actions.
