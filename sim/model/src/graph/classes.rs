//! Dispatch of methods to classes, and the methods that 3D and compute share.

use gxen_shader::ConstantBuffer;

use super::Graph;
use super::context::Class;
use super::errors::{DataError, Error, FirmwareError};
use crate::engine::Method;
use crate::memory::{Fault, Port};
use crate::words::{bit, bits};

const END_DRAW: u32 = 0x1614;
const CLEAR: u32 = 0x19d0;
const QUERY_ADDRESS: u32 = 0x1b00;
const QUERY_VALUE: u32 = 0x1b08;
const QUERY_EXECUTE: u32 = 0x1b0c;
const QUERY_SHORT: u32 = 28;
const CONSTANTS_SIZE: u32 = 0x2380;
const CONSTANTS_ADDRESS: u32 = 0x2384;
const CONSTANTS_POSITION: u32 = 0x238c;
const CONSTANTS_DATA: u32 = 0x2390;
const CONSTANTS_DATA_END: u32 = 0x23d0;

/// Why a method failed.
pub(super) enum Failed {
    Error(Error),
    Fault(Fault),
}

impl From<Fault> for Failed {
    fn from(fault: Fault) -> Self {
        Self::Fault(fault)
    }
}

impl From<Error> for Failed {
    fn from(error: Error) -> Self {
        Self::Error(error)
    }
}

impl From<DataError> for Failed {
    fn from(error: DataError) -> Self {
        Self::Error(Error::Data(error))
    }
}

/// Whether this is one of the 32 methods that the class leaves to FECS's firmware.
fn is_firmware(class: Class, method: u32) -> bool {
    let first = match class {
        Class::ThreeD => 0x2300,
        Class::Compute => 0x500,
        Class::TwoD => 0x8e0,
        Class::M2mf => 0x27c,
    };
    (first..first + 0x80).contains(&method)
}

impl Graph {
    /// Runs a method from a pushbuffer or a macro.
    pub(super) fn dispatch(&mut self, port: &mut Port<'_>, method: Method) -> Result<(), Fault> {
        self.current = method;
        match self.execute(port, method) {
            Ok(()) => {}
            Err(Failed::Error(error)) => self.raise(port, error),
            Err(Failed::Fault(fault)) => return Err(fault),
        }
        Ok(())
    }

    pub(super) fn class_of(&self, subchannel: u32) -> Option<Class> {
        Class::from_number(self.context.class_number(subchannel))
    }

    fn execute(&mut self, port: &mut Port<'_>, method: Method) -> Result<(), Failed> {
        let Method { subchannel, address, data } = method;
        if address == Method::BIND {
            self.context.bind_class(subchannel, bits(data, 15, 0));
        }
        let class = self.class_of(subchannel).ok_or(Error::IllegalClass)?;
        if is_firmware(class, address) {
            return Err(Error::Firmware(FirmwareError::FirmwareMethod).into());
        }
        if address != Method::BIND && !self.context.set(class, address, data) {
            return Err(Error::IllegalMethod.into());
        }
        match (class, address) {
            (Class::M2mf, _) => self.m2mf(port, address, data),
            (Class::TwoD, _) => Ok(()),
            (_, QUERY_EXECUTE) => self.query(port, class, data),
            (_, CONSTANTS_DATA..CONSTANTS_DATA_END) => self.upload_constant(port, class, data),
            (Class::Compute, _) => self.compute(port, address, data),
            (Class::ThreeD, END_DRAW | CLEAR) => {
                port.bus.report(format_args!("PGRAPH: the model does not draw or clear"));
                Ok(())
            }
            (Class::ThreeD, _) => Ok(()),
        }
    }

    fn query(&mut self, port: &mut Port<'_>, class: Class, flags: u32) -> Result<(), Failed> {
        let value = match (bits(flags, 1, 0), bits(flags, 27, 23)) {
            // A wait.
            (1, _) => return Err(DataError::InvalidEnum.into()),
            // A count of what was drawn.
            (2, 1..) => 0,
            _ => self.context.get(class, QUERY_VALUE),
        };
        let address = self.context.address(class, QUERY_ADDRESS);
        Ok(port.release(address, value, bit(flags, QUERY_SHORT))?)
    }

    /// The constant buffer that uploads and binds refer to.
    pub(super) fn selected_constants(&self, class: Class) -> ConstantBuffer {
        let address = self.context.address(class, CONSTANTS_ADDRESS);
        ConstantBuffer { address, bytes: self.context.get(class, CONSTANTS_SIZE) }
    }

    fn upload_constant(
        &mut self,
        port: &mut Port<'_>,
        class: Class,
        data: u32,
    ) -> Result<(), Failed> {
        let buffer = self.selected_constants(class);
        let position = self.context.get(class, CONSTANTS_POSITION);
        let next = position.checked_add(4).filter(|&next| next <= buffer.bytes);
        self.context.set(class, CONSTANTS_POSITION, next.ok_or(DataError::InvalidValue)?);
        Ok(port.write(buffer.address + u64::from(position), &data.to_le_bytes())?)
    }
}
