//! The macro that turns [the table](super::table) into the enum, its facts and its forms.

macro_rules! optional {
    ($(-)?) => {
        None
    };
    ($value:expr) => {
        Some($value)
    };
}

macro_rules! form {
    (
        $summary:literal, $syntax:literal, $shape:tt $(if $guard:expr)?
        $(, [$($number:tt)*] ($($argument:ident: $declared:expr),*))?
        $(, parse $parse:expr)?
        $(, print |$f:ident, $names:tt| $print:expr)?
    ) => {
        Form {
            name: name_in($syntax),
            syntax: $syntax,
            summary: $summary.trim_ascii(),
            fits: |action| matches!(action, $shape $(if $guard)?),
            layout: optional!($(Layout {
                numbers: [$(optional!($number)),*],
                arguments: &[$($declared),*],
                build: |&[$($argument,)* ..]| {
                    $(let $argument = Word::from_word($argument);)*
                    $shape
                },
                words: |action| match action {
                    $shape => padded([$($argument.to_word()),*]),
                    _ => padded([]),
                },
            })?),
            parse: optional!($($parse)?),
            print: optional!($(|action, $f, $names| match action {
                $shape => $print,
                _ => Ok(()),
            })?),
        }
    };
}

macro_rules! actions {
    ($(
        $(#[$doc:meta])*
        $variant:ident $(($only:ident: $only_type:ty))? $({ $($member:ident: $type:ty),* })?
        = $facts:expr => { $(#[doc = $summary:literal] $syntax:literal { $($form:tt)* })+ }
    )*) => {
        #[derive(Clone, Debug, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
        pub enum Action {
            $($(#[$doc])* $variant $(($only_type))? $({ $($member: $type),* })?,)*
        }

        /// Numbers the variants.
        enum Position {
            $($variant,)*
        }

        /// The forms of each variant.
        #[allow(unused_parens, unused_variables, reason = "only some forms need them")]
        pub(super) const FORMS: &[&[Form]] = &[$(&[$(form!($summary, $syntax, $($form)*)),+]),*];

        impl Action {
            #[inline(always)]
            #[allow(unused_variables, reason = "only some facts depend on a member")]
            pub(super) fn facts(&self) -> Facts<'_> {
                match self {
                    $(Self::$variant $(($only))? $({ $($member),* })? => $facts,)*
                }
            }

            pub(super) fn forms(&self) -> &'static [Form] {
                FORMS[match self {
                    $(Self::$variant { .. } => Position::$variant,)*
                } as usize]
            }
        }
    };
}

pub(super) use {actions, form, optional};
