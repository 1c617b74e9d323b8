//! Sweeps over the durable steps of an operation, with a fault injected at each (see `davit_base::fault`).
//!
//! `cargo test` tries a sample of the steps. `tools/fault-sweeps` sets [`ALL_STEPS`], and every step is tried. That
//! script picks tests by name, so a test that sweeps is in a module `faults`, or has `a_fault_at` or `every_step` in
//! its name.

/// The environment variable that asks for every step.
pub const ALL_STEPS: &str = "DAVIT_TEST_ALL_STEPS";

/// A sample takes one step in this many. A prime, so that it does not keep to one of the few steps of a file's write.
const SAMPLE_STRIDE: usize = 11;

/// Calls `fires` with steps counted from 1, and returns how many steps the operation has.
///
/// `fires` runs the operation with a fault at that step, checks the result, and says whether the step was reached.
/// A sample always has the first step and the last.
pub fn sweep(fires: impl FnMut(usize) -> bool) -> usize {
    sweep_with_stride(if wants_all_steps() { 1 } else { SAMPLE_STRIDE }, fires)
}

/// [`sweep`] for runs that mostly wait: when every step is tried, several run at once.
pub fn sweep_concurrently(fires: impl Fn(usize) -> bool + Sync) -> usize {
    const THREADS: usize = 8;
    if !wants_all_steps() {
        return sweep(fires);
    }
    let fires = &fires;
    std::thread::scope(|scope| {
        let spawn = |first| scope.spawn(move || (first..).step_by(THREADS).take_while(|step| fires(*step)).count());
        let threads: Vec<_> = (1..=THREADS).map(spawn).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).sum()
    })
}

fn wants_all_steps() -> bool {
    std::env::var_os(ALL_STEPS).is_some_and(|value| !value.is_empty())
}

fn sweep_with_stride(stride: usize, mut fires: impl FnMut(usize) -> bool) -> usize {
    let mut last_reached = 0;
    let mut first_missed = 1;
    while fires(first_missed) {
        last_reached = first_missed;
        first_missed += stride;
    }
    // The last step is somewhere in the final stride.
    while first_missed - last_reached > 1 {
        let middle = last_reached.midpoint(first_missed);
        if fires(middle) {
            last_reached = middle;
        } else {
            first_missed = middle;
        }
    }
    last_reached
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sweep_counts_every_step_and_tries_the_first_and_the_last() {
        for stride in [1, SAMPLE_STRIDE] {
            for steps in 1..40 {
                let mut tried = Vec::new();
                let counted = sweep_with_stride(stride, |step| {
                    tried.push(step);
                    step <= steps
                });
                assert_eq!(counted, steps);
                assert!(tried.contains(&1) && tried.contains(&steps), "{tried:?}");
                assert!(stride > 1 || tried.len() == steps + 1, "{tried:?}");
            }
        }
    }
}
