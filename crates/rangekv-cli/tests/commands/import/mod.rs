//! `import` of text files.

mod comments;
mod joined_keys;
mod json;
mod refresh;
mod resaved_files;
mod restore;
mod tables;
mod versions;
