//! The hash by which a directory's index orders names: ext4's `half_md4`, on signed bytes, which is the form
//! that every reader knows. The format dictates it.
//! It spreads names over a table and protects nothing.

struct Round {
    constant: u32,
    /// The order in which the round takes the words.
    order: [usize; 8],
    rotations: [u32; 4],
}

const ROUNDS: [Round; 3] = [
    Round { constant: 0, order: [0, 1, 2, 3, 4, 5, 6, 7], rotations: [3, 7, 11, 19] },
    Round { constant: 0x5a82_7999, order: [1, 3, 5, 7, 0, 2, 4, 6], rotations: [3, 5, 9, 13] },
    Round { constant: 0x6ed9_eba1, order: [3, 7, 2, 6, 1, 5, 0, 4], rotations: [3, 9, 11, 15] },
];

/// The lowest bit is left free: in an index it says that a hash goes on from the block before.
pub fn name_hash(seed: [u32; 4], name: &[u8]) -> u32 {
    let mut state = seed;
    for start in (0..name.len()).step_by(32) {
        // The padding repeats the length of all that is left, not that of this chunk.
        let rest = &name[start..];
        let mut words = [u32::from_ne_bytes([rest.len().to_le_bytes()[0]; 4]); 8];
        for (word, bytes) in words.iter_mut().zip(rest.chunks(4)) {
            *word = bytes.iter().fold(*word, |word, byte| (word << 8).wrapping_add_signed(byte.cast_signed().into()));
        }
        let mut mixed = state;
        for (round, Round { constant, order, rotations }) in ROUNDS.iter().enumerate() {
            for (step, word) in order.iter().enumerate() {
                let [a, b, c, d] = mixed;
                let blend = [b & c | !b & d, b & c | b & d | c & d, b ^ c ^ d][round];
                let sum = a.wrapping_add(blend).wrapping_add(words[*word]).wrapping_add(*constant);
                mixed = [d, sum.rotate_left(rotations[step % 4]), b, c];
            }
        }
        state = std::array::from_fn(|i| state[i].wrapping_add(mixed[i]));
    }
    // The highest value marks the end of a directory for `readdir`.
    (state[1] & !1).min(0xffff_fffc)
}

#[cfg(test)]
mod tests {
    /// The expected values are what `debugfs -R 'dx_hash -h half_md4 -s SEED NAME'` prints.
    #[test]
    fn agrees_with_e2fsprogs() {
        let seed = [0x1111_1111; 4];
        assert_eq!(super::name_hash(seed, b"a"), 0x4ef47dc8);
        assert_eq!(super::name_hash(seed, "é-a-name-that-is-longer-than-one-piece.txt".as_bytes()), 0xf3b0a970);
    }
}
