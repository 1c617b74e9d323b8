use crate::*;

/// One small change, of the kinds that libFuzzer makes.
fn mutate(input: &mut Vec<u8>, random: &mut fastrand::Rng) {
    let start = random.usize(..=input.len());
    let end = input.len().min(start + random.usize(1..20));
    let replacement = match random.u8(..4) {
        0 => Vec::new(),
        1 => input[start..end].repeat(2),
        2 => std::iter::once(random.u8(..)).chain(input[start..end].iter().skip(1).copied()).collect(),
        _ => random
            .choice(["/", "../", ":", "@", "\n", "\0", "\x1b", "\u{202e}", "99999999999999999999"])
            .unwrap()
            .into(),
    };
    input.splice(start..end, replacement);
}

fn exercise<T: Target>(rounds: usize) {
    let keep = tempfile::tempdir().unwrap();
    let target = T::open(keep.path());
    let seeds = target.seeds();
    for seed in &seeds {
        assert!(target.check(seed), "a seed is refused: {:.400}", seed.escape_ascii().to_string());
    }
    let mut random = fastrand::Rng::with_seed(1);
    let mut refused = 0;
    for seed in seeds.iter().cycle().take(rounds) {
        let mut input = seed.clone();
        for _ in 0..random.u8(1..4) {
            mutate(&mut input, &mut random);
        }
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| target.check(&input)));
        let is_accepted = outcome.unwrap_or_else(|_| panic!("the input: {}", input.escape_ascii()));
        if !is_accepted {
            refused += 1;
        }
    }
    assert!(refused > 0, "every mutation is accepted");
}

#[test]
fn references() {
    exercise::<References>(5000);
}

#[test]
fn manifests() {
    exercise::<Manifests>(1000);
}

#[test]
fn layers() {
    exercise::<Layers>(100);
}

#[test]
fn archives() {
    exercise::<Archives>(200);
}

#[test]
fn envelopes() {
    exercise::<Envelopes>(200);
}

#[test]
fn claims() {
    exercise::<Claims>(200);
}

#[test]
fn keys() {
    exercise::<Keys>(300);
}

#[test]
fn opamp() {
    exercise::<Opamp>(2000);
}
