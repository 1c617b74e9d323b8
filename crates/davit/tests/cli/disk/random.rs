//! Seeded random images.

use davit_testkit::image::Layout;
use proptest::prelude::*;

use super::model::{images, seeded};
use super::{listing, open, run};
use crate::sandbox;

proptest! {
    #![proptest_config(seeded(100))]

    #[test]
    fn the_disk_holds_what_the_model_does(image in images(5)) {
        let (_sandbox, run) = run(&image.layers, "");
        prop_assert_eq!(listing(&open(run)), image.listing);
    }
}

proptest! {
    #![proptest_config(seeded(20))]

    #[test]
    fn warm_bytes_equal_cold_bytes(image in images(9), earlier in any::<prop::sample::Index>()) {
        let sandbox = sandbox();
        let layout = Layout::new(sandbox.path("images"));
        layout.image("earlier", &image.layers[..=earlier.index(image.layers.len())]);
        layout.image("it", &image.layers);
        sandbox.davit("disk oci:images:earlier --stacked").ok();

        for (flags, cold) in [("--stacked", "stack"), ("--size 1Mi", "flat")] {
            let bytes = |root: &str| {
                let built = sandbox.davit(&format!("disk oci:images:it {flags} --root {root}")).ok();
                built.stdout.lines().map(|path| std::fs::read(path).unwrap()).collect::<Vec<_>>()
            };
            prop_assert!(bytes("root") == bytes(cold), "{}", flags);
        }
    }
}
