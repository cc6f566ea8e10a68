//! Auxiliary variables, borrowed from the caller, and their expansion into numeric columns.

use super::linalg::Points;
use crate::{Result, Runtime};

/// Values that stay in the cache while one term after another is written.
const BLOCK_VALUES: usize = 1 << 15;

/// One term of a formula. Its vectors cover every row of the file.
#[derive(Debug, Clone, Copy)]
pub enum Term<'a> {
    Numeric(&'a [f64]),
    /// Codes run from 1 to `levels`.
    Factor {
        codes: &'a [i32],
        levels: usize,
    },
}

/// Terms as numbers on chosen rows: a factor gives one indicator for each level present.
#[derive(Debug)]
pub struct Expansion {
    pub points: Points,
    /// The term that each column comes from.
    pub term_of_column: Vec<usize>,
}

/// A numeric term, or the indicator of one level of a factor.
#[derive(Debug, Clone, Copy)]
pub struct Column {
    pub term: usize,
    /// Zero for a numeric term.
    pub level: i32,
}

/// The columns that the terms have on these rows.
pub fn columns_of(terms: &[Term], rows: &[usize]) -> Vec<Column> {
    let mut columns = Vec::new();
    for (term, source) in terms.iter().enumerate() {
        let Term::Factor { codes, levels } = *source else {
            columns.push(Column { term, level: 0 });
            continue;
        };
        let mut present = vec![false; levels + 1];
        rows.iter().for_each(|&row| present[codes[row] as usize] = true);
        let levels = (0..).zip(present).filter(|level| level.1);
        columns.extend(levels.map(|(level, _)| Column { term, level }));
    }
    columns
}

pub fn expand(terms: &[Term], rows: &[usize], runtime: Runtime) -> Result<Expansion> {
    let columns = columns_of(terms, rows);
    let mut column_of_level = vec![Vec::new(); terms.len()];
    for (column, &Column { term, level }) in columns.iter().enumerate() {
        column_of_level[term].resize(level as usize + 1, column);
    }
    let (width, mut points) = (columns.len(), Points::zeros(rows.len(), columns.len()));
    let block_values = BLOCK_VALUES.next_multiple_of(width.max(1));
    runtime.quietly().fill(points.values_mut(), block_values, |offset, block| {
        for (term, columns) in terms.iter().zip(&column_of_level) {
            let points = block.chunks_exact_mut(width).zip(rows[offset / width..].iter().copied());
            match *term {
                Term::Numeric(values) => {
                    let column = columns[0];
                    points.for_each(|(point, row)| point[column] = values[row]);
                }
                Term::Factor { codes, .. } => {
                    points.for_each(|(point, row)| point[columns[codes[row] as usize]] = 1.0);
                }
            }
        }
    })?;
    Ok(Expansion { points, term_of_column: columns.iter().map(|column| column.term).collect() })
}

/// The terms of which no column is among `kept`.
pub fn dropped_terms(terms: usize, term_of_column: &[usize], kept: &[usize]) -> Vec<usize> {
    (0..terms).filter(|&term| kept.iter().all(|&column| term_of_column[column] != term)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn absent_levels_get_no_column() {
        let terms =
            [Term::Factor { codes: &[3, 2, 1], levels: 3 }, Term::Numeric(&[7.0, 8.0, 9.0])];
        let expansion = expand(&terms, &[2, 0], Runtime::serial()).unwrap();
        assert_eq!(expansion.term_of_column, [0, 0, 1]);
        assert_eq!(expansion.points.values(), [1.0, 0.0, 9.0, 0.0, 1.0, 7.0]);
        assert_eq!(dropped_terms(2, &expansion.term_of_column, &[1]), [1]);
    }
}
