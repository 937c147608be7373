//! Flags, then `BETROTH_*` variables, then a TOML file.

pub fn parse<T: clap::Parser>() -> Result<T, clap::Error> {
    T::try_parse()
}
