//! Cases for uniforms, local arrays, shared memory and atomics.

use super::{Case, Thread};

/// The sum, maximum and exclusive or of the inputs of a thread's group.
fn reductions(thread: Thread) -> [u32; 3] {
    thread.group().fold([0; 3], |[sum, max, xor], Thread { a, b, .. }| {
        [sum.wrapping_add(a), max.max(b), xor ^ a]
    })
}

pub const CASES: &[Case] = &[
    Case::new(
        "uniforms",
        "uvec4 row = block[b & 15u];
         return uvec4(table[3] + a, table[a & 7u], row.x ^ row.y ^ row.z ^ row.w, a * b + block[5].z);",
        |thread @ Thread { a, b, .. }| {
            let (table, block) = (thread.table(), thread.block());
            let row = block[(b as usize & 15) * 4..][..4].iter().fold(0, |xor, word| xor ^ word);
            let mad = a.wrapping_mul(b).wrapping_add(block[22]);
            [table[3].wrapping_add(a), table[a as usize & 7], row, mad]
        },
    ),
    Case::new(
        "local arrays",
        "uint own[64];
         for (uint i = 0u; i < 64u; i++) own[i] = a ^ i;
         for (uint i = 0u; i < (a & 7u); i++) own[b >> i & 63u] += i;
         return uvec4(own[b & 63u], own[b >> 1 & 63u], own[b >> 3 & 63u], own[63]);",
        |Thread { a, b, .. }| {
            let mut own: [u32; 64] = std::array::from_fn(|i| a ^ i as u32);
            for i in 0..a & 7 {
                let word = &mut own[b as usize >> i & 63];
                *word = word.wrapping_add(i);
            }
            [b, b >> 1, b >> 3, 63].map(|index| own[index as usize & 63])
        },
    ),
    Case::new(
        "shared memory and barriers",
        "words[LOCAL] = a; SYNC;
         uvec2 seen = uvec2(words[63u - LOCAL], words[b & 63u]); SYNC;
         for (uint span = 32u; span > 0u; span >>= 1) {
             if (LOCAL < span) words[LOCAL] += words[LOCAL + span];
             SYNC;
         }
         return uvec4(seen, words[0], words[63]);",
        |thread| {
            let seen = |local| thread.peer(local).a;
            [seen(63 - thread.local()), seen(thread.b as usize), reductions(thread)[0], seen(63)]
        },
    ),
    Case::new(
        "shared atomics",
        "words[LOCAL] = 0u; SYNC;
         atomicAdd(words[0], a); atomicMax(words[1], b); atomicXor(words[2], a);
         if (atomicCompSwap(words[3], 0u, LOCAL + 1u) == 0u) atomicAdd(words[4], 1u);
         SYNC;
         return uvec4(words[0], words[1], words[2], words[4]);",
        |thread| {
            let [sum, max, xor] = reductions(thread);
            [sum, max, xor, 1]
        },
    ),
    Case::new(
        "global atomics",
        "uint at = GROUP * 8u;
         atomicAdd(counters[at], a); atomicMax(counters[at + 1u], b);
         atomicXor(counters[at + 2u], a); atomicMin(extremes[GROUP], int(b));
         SYNC;
         return uvec4(counters[at], counters[at + 1u], counters[at + 2u], extremes[GROUP]);",
        |thread| {
            let [sum, max, xor] = reductions(thread);
            [sum, max, xor, thread.group().fold(0, |min, peer| min.min(peer.b as i32)) as u32]
        },
    ),
    Case::new(
        "global exchanges",
        "uint at = GROUP * 8u;
         atomicOr(counters[at + 1u], 1u << (atomicAdd(counters[at], 1u) >> 1));
         if (atomicCompSwap(counters[at + 2u], 0u, LOCAL + 1u) == 0u) atomicAdd(counters[at + 3u], 1u);
         atomicAdd(counters[at + 5u], atomicExchange(counters[at + 4u], a));
         SYNC;
         return uvec4(counters[at], counters[at + 1u], counters[at + 3u],
                      counters[at + 4u] + counters[at + 5u]);",
        |thread| [64, u32::MAX, 1, reductions(thread)[0]],
    ),
];
