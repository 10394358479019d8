//! The binary encoding of stored records and peer frames.

use bincode::config::standard;
use bincode::error::DecodeError;
use serde::Serialize;
use serde::de::DeserializeOwned;

/// The most that any message or result may be configured to hold.
pub const MAX_BODY: u64 = 1 << 30;

/// A decoder allocates what a length prefix claims, so small inputs get a small allowance.
const SMALL_INPUT: usize = 1 << 20;
const SMALL_ALLOWANCE: usize = 32 << 20;
const LARGE_ALLOWANCE: usize = 3 << 30;

/// Appends `value` to `buffer`.
pub fn encode_into(value: &impl Serialize, buffer: &mut Vec<u8>) {
    bincode::serde::encode_into_std_write(value, buffer, standard())
        .expect("plain data always encodes");
}

pub fn encode(value: &impl Serialize) -> Vec<u8> {
    let mut buffer = Vec::with_capacity(128);
    encode_into(value, &mut buffer);
    buffer
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, DecodeError> {
    let (value, used) = if bytes.len() <= SMALL_INPUT {
        bincode::serde::decode_from_slice(bytes, standard().with_limit::<SMALL_ALLOWANCE>())?
    } else {
        bincode::serde::decode_from_slice(bytes, standard().with_limit::<LARGE_ALLOWANCE>())?
    };
    if used != bytes.len() {
        return Err(DecodeError::Other("trailing bytes"));
    }
    Ok(value)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_length_prefix_cannot_claim_gigabytes() {
        let claim = encode(&(1u64 << 31));
        let error = decode::<bytes::Bytes>(&claim).unwrap_err();
        assert!(matches!(error, DecodeError::LimitExceeded), "{error}");
    }
}
