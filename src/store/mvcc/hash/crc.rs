//! CRC-32C values that can be joined without their bytes.
//!
//! A CRC is the remainder of a polynomial over GF(2). Appending `n` bytes multiplies what came
//! before by `x^(8n)`, so a part is described by its remainder and that factor. The `crc32c` crate
//! can join CRCs too, but it builds matrices at each call, which takes longer than reading a row.

/// The Castagnoli polynomial. As in the CRC itself, the highest bit is the coefficient of `x^0`.
const POLYNOMIAL: u32 = 0x82f6_3b78;
const ONE: u32 = 1 << 31;

/// The factor for 1, 2, 4 and so on bytes.
const FACTORS: [u32; usize::BITS as usize] = {
    let (mut factors, mut n) = ([ONE >> 8; usize::BITS as usize], 1);
    while n < factors.len() {
        factors[n] = multiply(factors[n - 1], factors[n - 1]);
        n += 1;
    }
    factors
};

/// The CRC of some bytes, and the factor by which appending them multiplies an earlier CRC.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Crc {
    value: u32,
    factor: u32,
}

impl Crc {
    pub const EMPTY: Self = Self { value: 0, factor: ONE };

    /// Returns the CRC of the concatenation of `parts`.
    pub fn of(parts: &[&[u8]]) -> Self {
        let value = parts.iter().fold(0, |crc, part| crc32c::crc32c_append(crc, part));
        let (mut length, mut factor): (usize, _) = (parts.iter().map(|part| part.len()).sum(), ONE);
        while length != 0 {
            factor = multiply(factor, FACTORS[length.trailing_zeros() as usize]);
            length &= length - 1;
        }
        Self { value, factor }
    }

    pub fn followed_by(self, next: Self) -> Self {
        Self {
            value: multiply(self.value, next.factor) ^ next.value,
            factor: multiply(self.factor, next.factor),
        }
    }

    pub fn value(self) -> u32 {
        self.value
    }
}

/// Multiplies two polynomials, modulo [`POLYNOMIAL`].
const fn multiply(mut a: u32, mut b: u32) -> u32 {
    let mut product = 0;
    while a != 0 {
        product ^= b * (a >> 31);
        a <<= 1;
        b = (b >> 1) ^ (POLYNOMIAL * (b & 1));
    }
    product
}
