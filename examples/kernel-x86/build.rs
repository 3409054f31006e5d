//! Links the kernel with its own script, at a fixed address.

fn main() {
    let directory = env!("CARGO_MANIFEST_DIR");
    println!("cargo::rustc-link-arg=-T{directory}/link.ld");
    println!("cargo::rustc-link-arg=--no-pie");
    println!("cargo::rerun-if-changed=link.ld");
}
