//! A decrypter that follows the page on the file format, and shares no code with the store but AES.

use aes::Aes256;
use aes_kw::{KeyInit, KwAes256};
use xts_mode::{Xts128, get_tweak_default};
use xxhash_rust::xxh3::xxh3_64;

use crate::sim::SimDisk;
use crate::support::STORE;

pub const HEADER_OFFSETS: [usize; 2] = [0, 15_872];

/// The data key, if the header at `offset` has it under the [key](crate::sim::encryption_key) of this
/// number.
pub fn data_key(file: &[u8], offset: usize, key: u8) -> Option<[u8; 64]> {
    let (wrap, mut data_key) = (KwAes256::new(&[key; 32].into()), [0; 64]);
    wrap.unwrap_key(&file[offset + 310..][..72], &mut data_key).ok()?;
    Some(data_key)
}

/// The plain store that `file` would be.
pub fn decrypt(file: &[u8], key: u8) -> Vec<u8> {
    let data_key = data_key(file, 0, key).expect("the key is wrong");
    let [data, tweak] = [0, 32].map(|at| Aes256::new_from_slice(&data_key[at..][..32]).unwrap());
    let (xts, mut plain, mut hidden) =
        (Xts128::new(data, tweak), file.to_vec(), file[26..298].to_vec());
    xts.decrypt_area(&mut plain, 512, 0, get_tweak_default);
    xts.decrypt_sector(&mut hidden, get_tweak_default(0));
    let descriptor = &hidden[8..10 + usize::from(u16::from_le_bytes([hidden[8], hidden[9]]))];
    assert_eq!(hidden[..8], xxh3_64(descriptor).to_le_bytes());
    let fields = [&file[22..24], descriptor, &[0; 12]].concat();
    let field = [&(fields.len() as u16).to_le_bytes(), &fields[..]].concat();
    let mut header = [&file[..12], &xxh3_64(&field).to_le_bytes(), &field].concat();
    header.resize(512, 0);
    HEADER_OFFSETS.iter().for_each(|at| plain[*at..][..512].copy_from_slice(&header));
    plain
}

/// The bytes of the store on `disk` in the clear, in which a test can find what it is to damage.
pub fn plain_contents(disk: &SimDisk) -> Vec<u8> {
    let file = disk.contents(STORE);
    if disk.is_encrypted() { decrypt(&file, 1) } else { file }
}
