//! Indexes of a typed tree, whose index keys are of a type too.

use std::fmt;
use std::marker::PhantomData;
use std::ops::RangeBounds;

use super::Decoder;
use super::Typed;
use super::calls::encode_range;
use super::codec::Codec;
use super::decode_record;
use super::encode;
use super::keys::{OrderedKeys, TuplePrefix};
use crate::error::Result;
use crate::store::index::{Index, IndexFn, IndexIter};
use crate::store::snapshot::Snapshot;
use crate::store::tree::Tree;

/// An [`Index`] of records of types `K` and `V`, by index keys of type `I`, which sort as their
/// type does. It comes from [`Typed::open_index`].
///
/// Its scans also run backwards, and go on after a record that does not decode.
pub struct TypedIndex<I, K, V> {
    untyped: Index,
    decode: Decoder<K, V>,
    index_key: PhantomData<fn(I)>,
}

/// A scan of a typed index.
macro_rules! records {
    ($($more:ident)?) => {
        impl DoubleEndedIterator<Item = Result<(K, V)>> + use<I, K, V $(, $more)?>
    };
}

impl<K: 'static, V: 'static, KC: Codec<K>, VC: Codec<V>> Typed<Tree, K, V, KC, VC> {
    /// [`Tree::open_index`], with a function of the decoded key and value.
    ///
    /// A record that does not decode has no index key. It is among the
    /// [`skipped`](TypedIndex::skipped) ones until a program that can decode it reads the index.
    ///
    /// ```
    /// #[derive(serde::Serialize, serde::Deserialize)]
    /// struct User {
    ///     age: u8,
    /// }
    ///
    /// let users = rangekv::Store::temporary()?.typed::<String, User>();
    /// let by_age = users.open_index("by age", "v1", |_name, user| [user.age])?;
    /// users.insert("Ada", &User { age: 36 })?;
    /// users.insert("Tim", &User { age: 9 })?;
    /// let (name, _user) = by_age.range(18..).next().unwrap()?;
    /// assert_eq!(name, "Ada");
    /// # Ok::<(), rangekv::Error>(())
    /// ```
    pub fn open_index<I, Keys: IntoIterator<Item = I>>(
        &self,
        name: impl AsRef<[u8]>,
        function_name: &str,
        function: impl Fn(K, V) -> Keys + Send + Sync + 'static,
    ) -> Result<TypedIndex<I, K, V>>
    where
        OrderedKeys: Codec<I>,
    {
        let decode: Decoder<K, V> = decode_record::<K, V, KC, VC>;
        let function: IndexFn = Box::new(move |key, value, heads| {
            let indexed = decode(key, value).and_then(|(key, value)| {
                function(key, value).into_iter().try_for_each(|index_key| {
                    encode::<OrderedKeys, I>(&index_key).map(|bytes| heads.push(&bytes))
                })
            });
            indexed.unwrap_or_else(|_| heads.skip());
        });
        let untyped = self.untyped.open_index_of(name.as_ref(), function_name, function)?;
        Ok(TypedIndex { untyped, decode, index_key: PhantomData })
    }
}

impl<I, K, V> TypedIndex<I, K, V>
where
    OrderedKeys: Codec<I>,
{
    /// Scans the records that have `index_key`, which may be borrowed, as a `str` is for a `String`.
    pub fn get<Q: ToOwned<Owned = I> + ?Sized>(&self, index_key: &Q) -> records!(Q) {
        self.decoding(
            encode::<OrderedKeys, I>(&index_key.to_owned()).map(|it| self.untyped.get(it)),
        )
    }

    /// Scans all records that have an index key.
    pub fn iter(&self) -> records!() {
        self.decoding(Ok(self.untyped.iter()))
    }

    /// Scans the records by their index keys in `range`. A record comes once for each that it has.
    pub fn range<R: RangeBounds<I>>(&self, range: R) -> records!(R) {
        self.decoding(encode_range::<OrderedKeys, I>(&range).map(|range| self.untyped.range(range)))
    }

    /// Scans the records by their index keys whose first fields are `prefix`.
    pub fn scan_prefix<P: TuplePrefix<I>>(&self, prefix: &P) -> records!(P)
    where
        OrderedKeys: Codec<P>,
    {
        self.decoding(encode::<OrderedKeys, P>(prefix).map(|it| self.untyped.scan_prefix(it)))
    }

    /// Scans the keys and values that are in no other scan because they do not decode. They are
    /// tried again at the first read after each commit, so many of them make the index slow.
    pub fn skipped(&self) -> IndexIter {
        self.untyped.skipped()
    }

    /// [`Index::at`].
    pub fn at(&self, snapshot: &Snapshot) -> Result<Self> {
        Ok(Self { untyped: self.untyped.at(snapshot)?, ..*self })
    }

    fn decoding(&self, scan: Result<IndexIter>) -> records!() {
        let (records, decode) = (scan.unwrap_or_else(IndexIter::failed), self.decode);
        records.map(move |record| record.and_then(|(key, value)| decode(&key, &value)))
    }
}

impl<I, K, V> Clone for TypedIndex<I, K, V> {
    fn clone(&self) -> Self {
        Self { untyped: self.untyped.clone(), ..*self }
    }
}

impl<I, K, V> fmt::Debug for TypedIndex<I, K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("TypedIndex").field(&self.untyped).finish()
    }
}
