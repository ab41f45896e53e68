//! Enumerations that have a number on the wire and a name in text.

/// Declares an enum that converts to and from its number and its name. The first variant is the
/// default.
#[macro_export]
macro_rules! named_enum {
    (
        $(#[$meta:meta])*
        pub enum $name:ident: $repr:ident {
            $($(#[$variant_meta:meta])* $variant:ident = $number:literal => $text:literal,)*
        }
    ) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[repr($repr)]
        pub enum $name {
            $($(#[$variant_meta])* $variant = $number,)*
        }

        impl Default for $name {
            fn default() -> Self {
                Self::ALL[0]
            }
        }

        impl From<$name> for $repr {
            fn from(variant: $name) -> Self {
                variant as Self
            }
        }

        impl TryFrom<$repr> for $name {
            type Error = $repr;

            fn try_from(number: $repr) -> ::std::result::Result<Self, $repr> {
                match number {
                    $($number => Ok(Self::$variant),)*
                    _ => Err(number),
                }
            }
        }

        impl $name {
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $text,)*
                }
            }

            /// Finds a variant by its name, in any case.
            pub fn from_name(name: &str) -> Option<Self> {
                Self::ALL.iter().copied().find(|variant| variant.name().eq_ignore_ascii_case(name))
            }
        }
    };
}
