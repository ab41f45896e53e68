//! The one list of OpenFlow errors, with their numbers in each version.

use std::fmt;

use flow::Version;

use crate::vendor;

/// How an error is identified on the wire. From OpenFlow 1.2 on, a vendor's error has no `code`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ErrorNumber {
    /// Zero for a standard error.
    pub vendor: u32,
    pub kind: u16,
    pub code: u16,
}

const fn of(kind: u16, code: u16) -> ErrorNumber {
    ErrorNumber { vendor: 0, kind, code }
}

const fn nx(kind: u16, code: u16) -> ErrorNumber {
    ErrorNumber { vendor: vendor::NICIRA, kind, code }
}

const fn onf(kind: u16, code: u16) -> ErrorNumber {
    ErrorNumber { vendor: vendor::ONF, kind, code }
}

macro_rules! errors {
    ($($name:ident: $($from:ident..=$to:ident $owner:ident $numbers:tt),+;)*) => {
        /// An error, under the name that the specifications and `ofctl` give it.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[allow(non_camel_case_types)]
        pub enum Error {
            $($name,)*
        }

        impl Error {
            pub const ALL: &[Self] = &[$(Self::$name),*];

            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$name => stringify!($name),)*
                }
            }

            /// The error's number in `version`, if it has one there.
            pub fn number(self, version: Version) -> Option<ErrorNumber> {
                let numbers: &[(Version, Version, ErrorNumber)] = match self {
                    $(Self::$name => const {
                        &[$((Version::$from, Version::$to, $owner $numbers)),+]
                    },)*
                };
                numbers.iter().find(|(from, to, _)| (*from..=*to).contains(&version)).map(|row| row.2)
            }
        }
    };
}

impl Error {
    pub fn from_number(version: Version, number: ErrorNumber) -> Option<Self> {
        Self::ALL.iter().copied().find(|error| error.number(version) == Some(number))
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl std::error::Error for Error {}

errors! {
    OFPHFC_INCOMPATIBLE: V10..=V15 of(0, 0);
    OFPHFC_EPERM: V10..=V15 of(0, 1);
    OFPBRC_BAD_VERSION: V10..=V15 of(1, 0);
    OFPBRC_BAD_TYPE: V10..=V15 of(1, 1);
    OFPBRC_BAD_STAT: V10..=V15 of(1, 2);
    OFPBRC_BAD_VENDOR: V10..=V15 of(1, 3);
    OFPBRC_BAD_SUBTYPE: V10..=V15 of(1, 4);
    OFPBRC_EPERM: V10..=V15 of(1, 5);
    OFPBRC_BAD_LEN: V10..=V15 of(1, 6);
    OFPBRC_BUFFER_EMPTY: V10..=V15 of(1, 7);
    OFPBRC_BUFFER_UNKNOWN: V10..=V15 of(1, 8);
    OFPBRC_BAD_TABLE_ID: V10..=V10 nx(1, 512), V11..=V15 of(1, 9);
    OFPBRC_IS_SECONDARY: V10..=V11 of(1, 5), V12..=V15 of(1, 10);
    OFPBRC_BAD_PORT: V10..=V11 nx(1, 514), V12..=V15 of(1, 11);
    OFPBRC_BAD_PACKET: V12..=V15 of(1, 12);
    OFPBRC_MULTIPART_BAD_SCHED: V15..=V15 of(1, 16);
    OFPBRC_PIPELINE_FIELDS_ONLY: V15..=V15 of(1, 17);
    OFPBRC_UNKNOWN: V15..=V15 of(1, 18);
    NXBRC_NXM_INVALID: V10..=V11 nx(1, 256), V12..=V15 nx(2, 0);
    NXBRC_NXM_BAD_TYPE: V10..=V11 nx(1, 257), V12..=V15 nx(3, 0);
    NXBRC_MUST_BE_ZERO: V10..=V11 nx(1, 515), V12..=V15 nx(4, 0);
    NXBRC_BAD_REASON: V10..=V11 nx(1, 516), V12..=V15 nx(5, 0);
    NXBRC_UNENCODABLE_ERROR: V10..=V11 nx(1, 521), V12..=V15 nx(10, 0);
    OFPBAC_BAD_TYPE: V10..=V15 of(2, 0);
    OFPBAC_BAD_LEN: V10..=V15 of(2, 1);
    OFPBAC_BAD_VENDOR: V10..=V15 of(2, 2);
    OFPBAC_BAD_VENDOR_TYPE: V10..=V15 of(2, 3);
    OFPBAC_BAD_OUT_PORT: V10..=V15 of(2, 4);
    OFPBAC_BAD_ARGUMENT: V10..=V15 of(2, 5);
    OFPBAC_EPERM: V10..=V15 of(2, 6);
    OFPBAC_TOO_MANY: V10..=V15 of(2, 7);
    OFPBAC_BAD_QUEUE: V10..=V15 of(2, 8);
    OFPBAC_BAD_OUT_GROUP: V10..=V10 nx(2, 9), V11..=V15 of(2, 9);
    OFPBAC_MATCH_INCONSISTENT: V10..=V10 nx(1, 522), V11..=V15 of(2, 10);
    OFPBAC_UNSUPPORTED_ORDER: V11..=V15 of(2, 11);
    OFPBAC_BAD_TAG: V11..=V15 of(2, 12);
    OFPBAC_BAD_SET_TYPE: V10..=V11 nx(1, 523), V12..=V15 of(2, 13);
    OFPBAC_BAD_SET_LEN: V10..=V11 nx(1, 524), V12..=V15 of(2, 14);
    OFPBAC_BAD_SET_ARGUMENT: V10..=V11 nx(1, 525), V12..=V15 of(2, 15);
    OFPBAC_BAD_SET_MASK: V13..=V14 onf(4250, 0), V15..=V15 of(2, 16);
    OFPBAC_BAD_METER: V15..=V15 of(2, 17);
    NXBAC_MUST_BE_ZERO: V10..=V11 nx(2, 256), V12..=V15 nx(11, 0);
    NXBAC_BAD_CONJUNCTION: V10..=V11 nx(2, 526), V12..=V15 nx(15, 0);
    NXBAC_BAD_HEADER_TYPE: V13..=V15 nx(39, 0);
    NXBAC_UNKNOWN_ED_PROP: V13..=V15 nx(40, 0);
    NXBAC_BAD_ED_PROP: V13..=V15 nx(41, 0);
    OFPBIC_UNKNOWN_INST: V11..=V15 of(3, 0);
    OFPBIC_UNSUP_INST: V10..=V10 nx(2, 257), V11..=V15 of(3, 1);
    OFPBIC_BAD_TABLE_ID: V11..=V15 of(3, 2);
    OFPBIC_UNSUP_METADATA: V11..=V15 of(3, 3);
    OFPBIC_UNSUP_METADATA_MASK: V11..=V15 of(3, 4);
    OFPBIC_BAD_EXPERIMENTER: V11..=V15 of(3, 5);
    OFPBIC_BAD_EXP_TYPE: V11..=V11 of(3, 5), V12..=V15 of(3, 6);
    OFPBIC_BAD_LEN: V12..=V15 of(3, 7);
    OFPBIC_EPERM: V12..=V15 of(3, 8);
    OFPBIC_DUP_INST: V11..=V11 nx(3, 256), V12..=V13 onf(2600, 0), V14..=V15 of(3, 9);
    OFPBMC_BAD_TYPE: V11..=V15 of(4, 0);
    OFPBMC_BAD_LEN: V11..=V15 of(4, 1);
    OFPBMC_BAD_TAG: V11..=V15 of(4, 2);
    OFPBMC_BAD_DL_ADDR_MASK: V11..=V15 of(4, 3);
    OFPBMC_BAD_NW_ADDR_MASK: V11..=V15 of(4, 4);
    OFPBMC_BAD_WILDCARDS: V10..=V10 nx(1, 262), V11..=V15 of(4, 5);
    OFPBMC_BAD_FIELD: V10..=V10 nx(0, 263), V11..=V15 of(4, 6);
    OFPBMC_BAD_VALUE: V10..=V10 nx(1, 258), V11..=V15 of(4, 7);
    OFPBMC_BAD_MASK: V10..=V11 nx(1, 259), V12..=V15 of(4, 8);
    OFPBMC_BAD_PREREQ: V10..=V11 nx(1, 260), V12..=V15 of(4, 9);
    OFPBMC_DUP_FIELD: V10..=V11 nx(1, 261), V12..=V15 of(4, 10);
    OFPBMC_EPERM: V12..=V15 of(4, 11);
    OFPFMFC_UNKNOWN: V11..=V15 of(5, 0);
    OFPFMFC_TABLE_FULL: V10..=V10 of(3, 0), V11..=V15 of(5, 1);
    OFPFMFC_BAD_TABLE_ID: V11..=V15 of(5, 2);
    OFPFMFC_OVERLAP: V10..=V10 of(3, 1), V11..=V15 of(5, 3);
    OFPFMFC_EPERM: V10..=V10 of(3, 2), V11..=V15 of(5, 4);
    OFPFMFC_BAD_TIMEOUT: V11..=V15 of(5, 5);
    OFPFMFC_BAD_EMERG_TIMEOUT: V10..=V10 of(3, 3);
    OFPFMFC_BAD_COMMAND: V10..=V10 of(3, 4), V11..=V15 of(5, 6);
    OFPFMFC_BAD_FLAGS: V10..=V10 nx(3, 258), V11..=V11 nx(5, 258), V12..=V15 of(5, 7);
    OFPFMFC_CANT_SYNC: V14..=V15 of(5, 8);
    OFPFMFC_BAD_PRIORITY: V13..=V13 onf(2360, 0), V14..=V15 of(5, 9);
    OFPFMFC_IS_SYNC: V14..=V15 of(5, 10);
    OFPFMFC_UNSUPPORTED: V10..=V10 of(3, 5);
    NXFMFC_HARDWARE: V10..=V11 nx(5, 256), V12..=V15 nx(12, 0);
    NXFMFC_BAD_TABLE_ID: V10..=V11 nx(5, 257), V12..=V15 nx(13, 0);
    OFPGMFC_GROUP_EXISTS: V10..=V10 nx(6, 0), V11..=V15 of(6, 0);
    OFPGMFC_INVALID_GROUP: V10..=V10 nx(6, 1), V11..=V15 of(6, 1);
    OFPGMFC_WEIGHT_UNSUPPORTED: V10..=V10 nx(6, 2), V11..=V15 of(6, 2);
    OFPGMFC_OUT_OF_GROUPS: V10..=V10 nx(6, 3), V11..=V15 of(6, 3);
    OFPGMFC_OUT_OF_BUCKETS: V10..=V10 nx(6, 4), V11..=V15 of(6, 4);
    OFPGMFC_CHAINING_UNSUPPORTED: V10..=V10 nx(6, 5), V11..=V15 of(6, 5);
    OFPGMFC_WATCH_UNSUPPORTED: V10..=V10 nx(6, 6), V11..=V15 of(6, 6);
    OFPGMFC_LOOP: V10..=V10 nx(6, 7), V11..=V15 of(6, 7);
    OFPGMFC_UNKNOWN_GROUP: V10..=V10 nx(6, 8), V11..=V15 of(6, 8);
    OFPGMFC_CHAINED_GROUP: V10..=V10 nx(6, 9), V12..=V15 of(6, 9);
    OFPGMFC_BAD_TYPE: V10..=V10 nx(6, 10), V12..=V15 of(6, 10);
    OFPGMFC_BAD_COMMAND: V10..=V10 nx(6, 11), V12..=V15 of(6, 11);
    OFPGMFC_BAD_BUCKET: V10..=V10 nx(6, 12), V12..=V15 of(6, 12);
    OFPGMFC_BAD_WATCH: V10..=V10 nx(6, 13), V12..=V15 of(6, 13);
    OFPGMFC_EPERM: V10..=V10 nx(6, 14), V12..=V15 of(6, 14);
    OFPGMFC_UNKNOWN_BUCKET: V10..=V10 nx(6, 15), V15..=V15 of(6, 15);
    OFPGMFC_BUCKET_EXISTS: V10..=V10 nx(6, 16), V15..=V15 of(6, 16);
    OFPPMFC_BAD_PORT: V10..=V10 of(4, 0), V11..=V15 of(7, 0);
    OFPPMFC_BAD_HW_ADDR: V10..=V10 of(4, 1), V11..=V15 of(7, 1);
    OFPPMFC_BAD_CONFIG: V11..=V15 of(7, 2);
    OFPPMFC_BAD_ADVERTISE: V11..=V15 of(7, 3);
    OFPPMFC_EPERM: V12..=V15 of(7, 4);
    OFPTMFC_BAD_TABLE: V11..=V15 of(8, 0);
    OFPTMFC_BAD_CONFIG: V11..=V15 of(8, 1);
    OFPTMFC_EPERM: V12..=V15 of(8, 2);
    OFPQOFC_BAD_PORT: V10..=V10 of(5, 0), V11..=V15 of(9, 0);
    OFPQOFC_BAD_QUEUE: V10..=V10 of(5, 1), V11..=V15 of(9, 1);
    OFPQOFC_EPERM: V10..=V10 of(5, 2), V11..=V15 of(9, 2);
    NXQOFC_QUEUE_ERROR: V14..=V15 nx(23, 0);
    OFPSCFC_BAD_FLAGS: V11..=V15 of(10, 0);
    OFPSCFC_BAD_LEN: V11..=V15 of(10, 1);
    OFPSCFC_EPERM: V12..=V15 of(10, 2);
    OFPRRFC_STALE: V12..=V15 of(11, 0);
    OFPRRFC_UNSUP: V12..=V15 of(11, 1);
    OFPRRFC_BAD_ROLE: V10..=V11 nx(1, 513), V12..=V15 of(11, 2);
    OFPRRFC_ID_UNSUP: V15..=V15 of(11, 3);
    OFPRRFC_ID_IN_USE: V15..=V15 of(11, 4);
    OFPMMFC_UNKNOWN: V13..=V15 of(12, 0);
    OFPMMFC_METER_EXISTS: V13..=V15 of(12, 1);
    OFPMMFC_INVALID_METER: V13..=V15 of(12, 2);
    OFPMMFC_UNKNOWN_METER: V13..=V15 of(12, 3);
    OFPMMFC_BAD_COMMAND: V13..=V15 of(12, 4);
    OFPMMFC_BAD_FLAGS: V13..=V15 of(12, 5);
    OFPMMFC_BAD_RATE: V13..=V15 of(12, 6);
    OFPMMFC_BAD_BURST: V13..=V15 of(12, 7);
    OFPMMFC_BAD_BAND: V13..=V15 of(12, 8);
    OFPMMFC_BAD_BAND_VALUE: V13..=V15 of(12, 9);
    OFPMMFC_OUT_OF_METERS: V13..=V15 of(12, 10);
    OFPMMFC_OUT_OF_BANDS: V13..=V15 of(12, 11);
    OFPTFFC_BAD_TABLE: V13..=V15 of(13, 0);
    OFPTFFC_BAD_METADATA: V13..=V15 of(13, 1);
    OFPTFFC_EPERM: V13..=V15 of(13, 5);
    OFPTFFC_BAD_CAPA: V15..=V15 of(13, 6);
    OFPTFFC_BAD_MAX_ENT: V15..=V15 of(13, 7);
    OFPTFFC_BAD_FEATURES: V15..=V15 of(13, 8);
    OFPTFFC_BAD_COMMAND: V15..=V15 of(13, 9);
    OFPTFFC_TOO_MANY: V15..=V15 of(13, 10);
    NXTFFC_DUP_TABLE: V13..=V15 nx(44, 0);
    OFPBPC_BAD_TYPE: V10..=V11 nx(13, 2), V12..=V12 nx(25, 0), V13..=V13 of(13, 2), V14..=V15 of(14, 0);
    OFPBPC_BAD_LEN: V10..=V11 nx(13, 3), V12..=V12 nx(26, 0), V13..=V13 of(13, 3), V14..=V15 of(14, 1);
    OFPBPC_BAD_VALUE: V10..=V11 nx(13, 4), V12..=V12 nx(27, 0), V13..=V13 of(13, 4), V14..=V15 of(14, 2);
    OFPBPC_TOO_MANY: V10..=V11 nx(14, 3), V12..=V12 nx(28, 0), V13..=V13 onf(4443, 0), V14..=V15 of(14, 3);
    OFPBPC_DUP_TYPE: V10..=V11 nx(14, 4), V12..=V12 nx(29, 0), V13..=V13 onf(4444, 0), V14..=V15 of(14, 4);
    OFPBPC_BAD_EXPERIMENTER: V10..=V11 nx(14, 5), V12..=V12 nx(30, 0), V13..=V13 onf(4445, 0), V14..=V15 of(14, 5);
    OFPBPC_BAD_EXP_TYPE: V10..=V11 nx(14, 6), V12..=V12 nx(31, 0), V13..=V13 onf(4446, 0), V14..=V15 of(14, 6);
    OFPBPC_BAD_EXP_VALUE: V10..=V11 nx(14, 7), V12..=V12 nx(32, 0), V13..=V13 onf(4447, 0), V14..=V15 of(14, 7);
    OFPBPC_EPERM: V10..=V11 nx(14, 8), V12..=V12 nx(33, 0), V13..=V13 onf(4448, 0), V14..=V15 of(14, 8);
    OFPACFC_INVALID: V13..=V13 onf(2370, 0), V14..=V15 of(15, 0);
    OFPACFC_UNSUPPORTED: V13..=V13 onf(2371, 0), V14..=V15 of(15, 1);
    OFPACFC_EPERM: V13..=V13 onf(2372, 0), V14..=V15 of(15, 2);
    OFPBFC_UNKNOWN: V13..=V13 onf(2300, 0), V14..=V15 of(17, 0);
    OFPBFC_EPERM: V13..=V13 onf(2301, 0), V14..=V15 of(17, 1);
    OFPBFC_BAD_ID: V13..=V13 onf(2302, 0), V14..=V15 of(17, 2);
    OFPBFC_BUNDLE_EXIST: V13..=V13 onf(2303, 0), V14..=V15 of(17, 3);
    OFPBFC_BUNDLE_CLOSED: V13..=V13 onf(2304, 0), V14..=V15 of(17, 4);
    OFPBFC_OUT_OF_BUNDLES: V13..=V13 onf(2305, 0), V14..=V15 of(17, 5);
    OFPBFC_BAD_TYPE: V13..=V13 onf(2306, 0), V14..=V15 of(17, 6);
    OFPBFC_BAD_FLAGS: V13..=V13 onf(2307, 0), V14..=V15 of(17, 7);
    OFPBFC_MSG_BAD_LEN: V13..=V13 onf(2308, 0), V14..=V15 of(17, 8);
    OFPBFC_MSG_BAD_XID: V13..=V13 onf(2309, 0), V14..=V15 of(17, 9);
    OFPBFC_MSG_UNSUP: V13..=V13 onf(2310, 0), V14..=V15 of(17, 10);
    OFPBFC_MSG_CONFLICT: V13..=V13 onf(2311, 0), V14..=V15 of(17, 11);
    OFPBFC_MSG_TOO_MANY: V13..=V13 onf(2312, 0), V14..=V15 of(17, 12);
    OFPBFC_MSG_FAILED: V13..=V13 onf(2313, 0), V14..=V15 of(17, 13);
    OFPBFC_TIMEOUT: V13..=V13 onf(2314, 0), V14..=V15 of(17, 14);
    OFPBFC_BUNDLE_IN_PROGRESS: V13..=V13 onf(2315, 0), V14..=V15 of(17, 15);
    OFPBFC_SCHED_NOT_SUPPORTED: V15..=V15 of(17, 16);
    OFPBFC_SCHED_FUTURE: V15..=V15 of(17, 17);
    OFPBFC_SCHED_PAST: V15..=V15 of(17, 18);
    OFPBFC_BAD_VERSION: V14..=V15 nx(22, 0);
    NXBAC_CT_DATAPATH_SUPPORT: V10..=V11 nx(1, 265), V12..=V15 nx(42, 0);
    NXBMC_CT_DATAPATH_SUPPORT: V10..=V11 nx(1, 264), V12..=V15 nx(43, 0);
    NXBRC_FM_BAD_EVENT: V10..=V11 nx(1, 520), V12..=V15 nx(9, 0);
    NXFMFC_INVALID_TLV_FIELD: V10..=V11 nx(1, 536), V12..=V15 nx(37, 0);
    NXR_NOT_SUPPORTED: V10..=V11 nx(1, 533), V12..=V15 nx(34, 0);
    NXR_STALE: V10..=V11 nx(1, 534), V12..=V15 nx(35, 0);
    NXST_NOT_CONFIGURED: V10..=V11 nx(1, 535), V12..=V15 nx(36, 0);
    NXTTMFC_ALREADY_MAPPED: V10..=V11 nx(1, 531), V12..=V15 nx(20, 0);
    NXTTMFC_BAD_COMMAND: V10..=V11 nx(1, 527), V12..=V15 nx(16, 0);
    NXTTMFC_BAD_FIELD_IDX: V10..=V11 nx(1, 529), V12..=V15 nx(18, 0);
    NXTTMFC_BAD_OPT_LEN: V10..=V11 nx(1, 528), V12..=V15 nx(17, 0);
    NXTTMFC_DUP_ENTRY: V10..=V11 nx(1, 532), V12..=V15 nx(21, 0);
    NXTTMFC_INVALID_TLV_DEL: V10..=V11 nx(1, 537), V12..=V15 nx(38, 0);
    NXTTMFC_TABLE_FULL: V10..=V11 nx(1, 530), V12..=V15 nx(19, 0);
    OFPMOFC_BAD_COMMAND: V14..=V15 of(16, 4);
    OFPMOFC_BAD_FLAGS: V10..=V11 nx(1, 518), V12..=V13 nx(7, 0), V14..=V15 of(16, 5);
    OFPMOFC_BAD_OUT: V14..=V15 of(16, 7);
    OFPMOFC_BAD_TABLE_ID: V14..=V15 of(16, 6);
    OFPMOFC_INVALID_MONITOR: V14..=V15 of(16, 2);
    OFPMOFC_MONITOR_EXISTS: V10..=V11 nx(1, 517), V12..=V13 nx(6, 0), V14..=V15 of(16, 1);
    OFPMOFC_UNKNOWN: V14..=V15 of(16, 0);
    OFPMOFC_UNKNOWN_MONITOR: V10..=V11 nx(1, 519), V12..=V13 nx(8, 0), V14..=V15 of(16, 3);
    OFPBRC_MULTIPART_BUFFER_OVERFLOW: V13..=V15 of(1, 13);
    OFPBRC_MULTIPART_REQUEST_TIMEOUT: V13..=V13 onf(2640, 0), V14..=V15 of(1, 14);
    OFPBRC_MULTIPART_REPLY_TIMEOUT: V13..=V13 onf(2641, 0), V14..=V15 of(1, 15);
}
