//! The header is what cbindgen makes of the source.

use std::path::Path;
use std::{env, fs};

#[test]
fn the_header_matches_the_source() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let bindings = cbindgen::Builder::new()
        .with_config(cbindgen::Config::from_file(root.join("cbindgen.toml")).unwrap())
        .with_src(root.join("src/lib.rs"))
        .generate();
    let mut bytes = Vec::new();
    bindings.unwrap().write(&mut bytes);
    let generated = String::from_utf8(bytes).unwrap();

    let header = root.join("include/pagemate.h");
    if env::var_os("UPDATE_HEADER").is_some() {
        fs::write(&header, &generated).unwrap();
    }
    assert!(
        fs::read_to_string(header).unwrap() == generated,
        "include/pagemate.h is stale: run this test with UPDATE_HEADER=1"
    );
}
