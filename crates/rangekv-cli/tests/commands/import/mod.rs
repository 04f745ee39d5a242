//! `import` of text files.

mod json;
mod refresh;
mod resaved_files;
mod restore;
mod tables;
mod versions;
